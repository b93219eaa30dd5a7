"""From the caller's objects to a compiled program, and back.

One call takes three forms on its way in:

    Call       the caller's own functions and pytrees, checked        outside the program
    FlatCall   the same, as Python functions of lists of arrays       while it is being traced
    Task       jaxprs and arrays, which is all that a driver sees     inside the loop

`data` converts arrays, and `start` takes `x0` apart and puts results together again. `programs`
keeps what has been compiled, by the `signature` of the traced functions and of the caller's
`own_rules`, and `lifting` turns the functions' numbers into arguments. `trace` makes a `Problem` of
`f`, with `effects` to refuse or mend what a loop would change, and `sharding` to hide meshes.
"""
