"""From checked data to a solution: the schedule of the stages, the losses and the derivative."""
