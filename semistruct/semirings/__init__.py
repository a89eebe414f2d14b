"""The algebra that dynamic programs are written over. Nothing here knows a structure."""
