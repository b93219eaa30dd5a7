"""How many roundings a value of `f` is off by. The searches and the iteration share these."""

# A value is taken to be off by this many roundings, since it is seldom a single operation.
VALUE_ROUNDINGS = 4
# `Line.noise` is `eps ** -GENEROSITY` roundings: some 200 in float32, which covers a long sum.
GENEROSITY = 1 / 3
# Of those, this many are sure to be there. Searches by values alone rely on them.
SURE_ROUNDINGS = 16
