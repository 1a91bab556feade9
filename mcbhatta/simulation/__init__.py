"""Running a simulation study of a user's model.

`simulate` checks each `design`, and then runs its `replications` on `workers`. A replication takes
a truth and its data from the `simulator`, and hands the data to a `refit`.
"""
