"""Every machine constant of the cost model, in seconds of one core. Only their ratios matter.

They steer choices (of a solver, of a plan's cuts, of block sizes) and never the accuracy of a result.
``python benchmarks/calibrate.py`` measures those that it prints, and with ``--write`` replaces them here. The others
were read from profiles.
"""

# Spreading one point in one transform, in 1, 2 and 3 dimensions: a fixed part, and a part for each grid cell touched.
SPREAD_POINT = (5e-08, 4.6e-08, 4.3e-08)
SPREAD_CELL = (1.2e-10, 7.5e-10, 3.1e-10)
# One call of a transform; and for each value of its FFT, the passes over memory and each of the log₂ n stages.
TRANSFORM_CALL = 0.00014
FFT_VALUE = 4e-10
FFT_STAGE = 1.8e-09
# Contracting one frequency: each lane (channel × column), and each entry of its matrix in each column.
CONTRACT_LANE = 9e-09
CONTRACT_ENTRY = 5e-11
# Spherical harmonics: each order, each coefficient of a lane, and each value of a Legendre function in a lane.
HARMONIC_ORDER = 7.5e-05
HARMONIC_COEFFICIENT = 9.3e-09
LEGENDRE_VALUE = 2e-10
# A lattice: one cell of one vector, beside its FFT; tabulating one entry between two circles; one multiply-add with it.
LATTICE_CELL = 2e-08
RING_ENTRY = 4e-09
RING_COUPLING = 1.6e-10
# Making a whole plan, and one band's tables for each channel.
PLAN = 0.079
BAND_SETUP = 0.001
# Planning one level's transforms.
LEVEL_SETUP = 1.5e-3
# The near field: finding one point's neighbours; building one pair, and each further term of it; applying one pair.
NEAR_POINT = 3.8e-07
PAIR_BUILD = 1e-08
PAIR_TERM = 6.9e-09
PAIR_APPLY = 8.6e-10
# One entry of a dense kernel matrix, one operation of a dense factorisation, and one entry of a triangular solve.
KERNEL_ENTRY = 4.8e-09
FLOP = 2.9e-11
TRIANGLE_ENTRY = 2.5e-10
# The local variance at one target in the plane.
LOCAL_VARIANCE = 6e-06
# The iterative solver: tiles and factor for one point; one point of one column in an iteration; one task graph.
FACTOR_POINT = 7.3e-06
STEP_POINT = 5.7e-08
GRAPH = 0.0033
# One point of one column in an iteration of a window, product included: scattered, and on a lattice.
WINDOW_STEP = (7e-07, 2.5e-07)
# One row of a streaming pass: reading it, and condensing it.
READ_ROW = 1.3e-07
CONDENSE_ROW = 3.2e-07
