"""Small random checkpoints of each architecture, as `transformers` saves them."""

import string

WINDOW = 24
TEXT = [
    "the old dog sees a cat in the park",
    "Naïve (quick) foxes, 12 of them!",
    string.ascii_letters,
]


def _tokenizer(kind):
    from tokenizers import (
        BertWordPieceTokenizer,
        ByteLevelBPETokenizer,
        SentencePieceUnigramTokenizer,
        processors,
    )

    if kind in ("bert", "distilbert"):
        trained = BertWordPieceTokenizer(lowercase=kind == "distilbert")
        trained.train_from_iterator(TEXT * 2, 150, show_progress=False)
        first, last = "[CLS]", "[SEP]"
    else:
        trained = ByteLevelBPETokenizer() if kind == "roberta" else SentencePieceUnigramTokenizer()
        options = {} if kind == "roberta" else {"unk_token": "<unk>"}
        marks = ["<s>", "<pad>", "</s>", "<unk>"]
        trained.train_from_iterator(
            TEXT * 2, 290, show_progress=False, special_tokens=marks, **options
        )
        first, last = "<s>", "</s>"
    trained.post_processor = processors.BertProcessing(
        *((own, trained.token_to_id(own)) for own in (last, first))
    )
    return trained


def save(kind, folder, with_head=True):
    """The model, which is returned without any head."""
    import torch
    import transformers

    transformers.logging.disable_progress_bar()
    tokenizer = _tokenizer(kind)
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    sizes |= {"hidden_dim" if kind == "distilbert" else "intermediate_size": 20}
    positions = WINDOW + 2 * ("roberta" in kind)
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=tokenizer.get_vocab_size(), max_position_embeddings=positions, **sizes
    )
    torch.manual_seed(0)
    model = (
        transformers.AutoModelForMaskedLM if with_head else transformers.AutoModel
    ).from_config(config)
    for weights in model.parameters():
        weights.data += 0.3 * torch.randn_like(weights)
    model.save_pretrained(folder)
    tokenizer.save(str(folder / "tokenizer.json"))
    if kind != "xlm-roberta":
        tokenizer.save_model(str(folder))
    return model.base_model.eval()
