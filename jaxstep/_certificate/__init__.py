"""The last word on a success, from the point and the caller's functions. See docs/certificate.md.

`merits` makes each kind of problem a function to minimise within bounds. `model` is its expansion
at a point, `descent` and `probes` look for evidence against the point, and `plateaus` and `verdict`
weigh it. `screens` spares a regular solution all that, and `gradient` judges a `gtol`.
"""
