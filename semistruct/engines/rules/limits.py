"""How large rules may be. Within these limits, reading takes time in proportion to the text."""

# Items, weights and ones in the text, counted each time that they are named.
MOST_FACTORS = 100_000
DEEPEST_BRACKETS = 1_000
# In one item or weight. An array can have no more axes than this.
MOST_INDICES = 64
MOST_SIGNS = 1_000
DEEPEST_IN_INDICES = 200
LARGEST_NUMBER = 10**18
# Positions that one product sums over. Bounding them takes time cubic in their number.
MOST_SUMMED_POSITIONS = 100
# So few products cost less than an item to hold their sum, and are always multiplied out.
FEW_PRODUCTS = 16
# The same for sums across a split, whose items cost more.
FEW_ACROSS_A_SPLIT = 64
# What one product may be multiplied out to, where no item can hold its sums.
MOST_PRODUCTS = 1_024
# Rules that no wavefront suits are multiplied out, and each product is solved for its loops.
MOST_CLAUSES, MOST_IN_A_CLAUSE, MOST_VARIABLES = 1_024, 64, 32
# In those, a number in an index, or an entry of a table.
LARGEST_INDEX = 2**27
DEEPEST_ENTRIES = 16
