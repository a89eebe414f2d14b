"""What programs and pickles from the first release still need under this name.

Its manual built a `Subsets` distribution by hand, on `trellis.py` and `choosers.py`. Nothing in the
library is written that way: a structure is an `ss.Recurrence`, and runs on `semistruct.engines`.
"""
