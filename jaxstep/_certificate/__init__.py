"""The last word on a success, from the point and the caller's functions. See docs/certificate.md.

merits                     each kind of problem as a function to minimise within bounds
screens                    a few evaluations that spare a regular solution the rest
claim                      the point, its variables' sizes and their last digits
model, descent             its expansion at a point, and Newton's method from there
jumps                      how far a solver inside it makes it jump
lines, probes              its values where that model fails
bends, floors              its values along a bent valley
structure                  what its operations allow a level region to be
plateaus, clusters         whether all that shows a plateau
verdict                    the outcome
survey, valleys, part      among many variables, the few to judge
gradient                   whether a `gtol` is met by more than luck
"""
