from tests.distributions.conformance import Conformance, Suite
from tests.distributions.conformance.derivatives import Derivatives
from tests.distributions.conformance.transformations import Transformations

# These compile the most, and mostly test code that all distributions share.
COSTLY = {*vars(Derivatives), *vars(Transformations), "test_shortest_arrays"}
COSTLY |= {"test_implicit_mle_compares_two_best_structures"}
COSTLY -= {"test_hessian_is_the_covariance"}


def pytest_itemcollected(item):
    suite = getattr(item, "cls", None)
    is_optional = suite and issubclass(suite, Suite) and not suite.always_in_full
    if is_optional and (item.originalname in COSTLY or not issubclass(suite, Conformance)):
        item.add_marker("exhaustive")
