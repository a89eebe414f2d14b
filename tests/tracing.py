import jax
import jax.extend


def array_sizes(function, *arguments):
    """The numbers of elements in the arrays that `function` is traced to build."""

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    return set(sizes(jax.make_jaxpr(function)(*arguments).jaxpr))
