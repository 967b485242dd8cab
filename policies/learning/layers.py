"""A network's layer for acting, with the same result for any size of batch."""

import numpy as np

from hydro_env.arrays import Array, compiled


@compiled
def dense(weights: Array, inputs: Array) -> Array:
    """The first column is the bias. BLAS would round differently for each size of batch."""
    outputs = np.empty((len(weights), inputs.shape[1]))
    for j in range(len(weights)):
        outputs[j] = weights[j, 0]
        for k in range(len(inputs)):
            weight = weights[j, k + 1]
            for i in range(inputs.shape[1]):
                outputs[j, i] += weight * inputs[k, i]
    return outputs
