"""The random streams of a training.

One seed fixes all the queries of a training. Each use of it has a stream number of its own, which
gives it an independent random sequence.
"""

TRAINING_STREAM = 1
VALIDATION_STREAM = 2
TEST_STREAM = 3
PILOT_STREAM = 4  # for the queries that steer the refinement of the ground truth
SNAPSHOT_STREAM = 5  # for the runs from which a proxy family takes its states
