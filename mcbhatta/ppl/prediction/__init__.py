"""`predict`: a model's probabilities at each draw of a trace, for new data and new groups.

The probabilities are already in the model's graph, as a parameter of its likelihood. So nothing is
written twice: that part of the graph is copied, given the new data, and run on the draws.

| Module | Job |
|---|---|
| `predict` | The public function: from a trace and a model to a trace |
| `parameters` | Checks at a few draws that the trace is the model's |
| `plan` | Puts a `Prediction` together, for `predict` and for `simulate` |
| `targets` | Finds the probabilities in the model's graph |
| `new_data` | Reads and checks the arguments `data` and `coords` |
| `faults` | Explains why a graph fails on new data, and refuses what would silently mislead |
| `summaries` | Keeps a covariate's mean, and the like, as they were in the fit |
| `groups` | Matches groups by label, and gives the known ones their draws |
| `fresh_effects` | Draws the effects of new groups |
| `moves` | Finds out by trial what lies along a dim, and whether the model mixes its groups |
| `axes` | Finds the dims and the labels of the result |
| `graphs` | Copies a graph with placeholders, and runs it at one draw |
| `over_draws` | Runs it at all the draws, in memory or on Dask |
"""
