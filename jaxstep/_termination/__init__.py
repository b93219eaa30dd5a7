"""When a run has succeeded, and if it has not, why. The manual's page on termination derives it.

`criteria` has the tests that a caller can choose. The default one is `second_order`, which asks

    dense, matrix_free or projected   what decrease the quadratic model still predicts,
    margins                           how much of that is rounding,
    candidates                        where else `f` may be lower, and
    trials, kinks                     what `f` itself shows there.

`diagnosis` looks once more at a run that has ended. Nothing here evaluates `f`: the iteration does.
"""
