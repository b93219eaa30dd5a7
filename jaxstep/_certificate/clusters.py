"""Whether some variables have drifted out of reach of the rest, as atoms do from a cluster."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import weighted_rows

from .claim import Claim
from .descent import Descent

# Two variables are coupled only faintly below this share of their curvatures.
_FAINT = 1e-6
# A group has moved as one if the terms of that move's curvature cancel to this share.
_RIGID = 0.03


def _groups(is_coupled: Array) -> Array:
    """Which pairs of variables are joined by a chain of couplings."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = carry[0]
        return jnp.min(jnp.where(is_coupled, labels[None, :], labels[:, None]), axis=1), labels

    # Labels only fall, so this ends.
    first = jnp.arange(len(is_coupled), dtype=jnp.int32)
    labels, _ = control.while_loop(lambda at: jnp.any(at[0] != at[1]), spread, (first, first + 1))
    return labels[:, None] == labels[None, :]


def detached(claim: Claim, at: Descent, is_idle: Array) -> Array:
    """The way that some variables came, if they have drifted out of reach of the rest, or else 0.

    They are still coupled, but faintly, and are idle or have gone far as one rigid group.
    """
    model = at.model
    scale = model.stiffness[:, None] * model.stiffness[None, :]
    is_together = _groups(jnp.abs(model.hessian) > _FAINT * scale)
    drift = (model.x - claim.x0) / claim.sizes

    def in_group(numbers: Array) -> Array:
        return jnp.sum(jnp.where(is_together, numbers[None, :], 0), axis=1)

    is_pulled = in_group(jnp.sum(jnp.where(is_together, 0, jnp.abs(model.hessian)), axis=1)) > 0
    along = jnp.abs(in_group(drift * weighted_rows(model.hessian, drift)))
    is_rigid = _RIGID * in_group((model.stiffness * drift) ** 2) > jnp.maximum(along, claim.depth)
    is_rigid &= in_group(at.in_doubt.astype(drift.dtype)) > 0
    return jnp.where(is_pulled & (is_rigid | is_idle), drift, 0)
