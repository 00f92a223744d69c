"""ESTATICS on arrays: data term, priors, relaxation and tuning.

Volumes are C-ordered float32 arrays of shape (Z, Y, X). Inside the solver the P = C + 1
parameters of C contrasts are stored as (Z, Y, P, X), R2* last, so that all that a kernel needs
for one row of voxels is contiguous and its loops over X vectorise.

In kernels, p indexes any parameter, c an intercept, and r R2*, which is also called the decay.
"""
