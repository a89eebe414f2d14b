"""Pretrained transformers of the BERT family: their files, their pieces and their layers."""
