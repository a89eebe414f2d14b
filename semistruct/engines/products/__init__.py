"""Dense chains and grammars as matrix products, each path picked by the form of the rules."""
