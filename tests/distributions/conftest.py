from tests.distributions.conformance import Conformance, Suite
from tests.distributions.conformance.derivatives import Derivatives
from tests.distributions.conformance.distinct import Distinct
from tests.distributions.conformance.long_inputs import LongInputs
from tests.distributions.conformance.programs import Programs
from tests.distributions.conformance.transformations import Transformations

# These compile the most, and mostly test code that all distributions share.
COSTLY = {*vars(Derivatives), *vars(Transformations), *vars(Programs), "test_shortest_arrays"}
COSTLY |= {"test_implicit_mle_compares_two_best_structures"}
COSTLY -= {"test_hessian_is_the_covariance"}
# By test, the suites in which it takes too long for `make test-slow`.
LONGEST = {
    "test_no_nan_arises_operation_by_operation": "all",
    "test_long_inputs_do_not_drift": ["TestPCFGByProducts"],
}
# One suite for each way to sample without replacement, which all the others share.
DISTINCT_SAMPLES = {"TestSharedTransitions", "TestProjective", "TestNonProjective", "TestCTC"}
# The rest are left to `make test-slow`.
QUICK_FILES = {"test_checks.py", "test_padding.py", "test_tree.py"}


def is_repeat(suite):
    return suite.is_nearly_covered or not issubclass(suite, Conformance)


def pytest_itemcollected(item):
    suite = getattr(item, "cls", None)
    is_suite = suite and issubclass(suite, Suite)
    in_full, is_costly = is_suite and suite.always_in_full, item.originalname in COSTLY
    if is_suite and not in_full and (is_costly or is_repeat(suite)):
        item.add_marker("exhaustive")
    longest = LONGEST.get(item.originalname, ())
    if longest == "all" or (is_suite and suite.__name__ in longest):
        item.add_marker("exhaustive")
    if is_suite and item.originalname in vars(Distinct) and suite.__name__ not in DISTINCT_SAMPLES:
        item.add_marker("exhaustive")
    is_long = item.originalname in vars(LongInputs)
    if is_costly or is_long or not (in_full or item.path.name in QUICK_FILES):
        item.add_marker("slow")
