"""What an estimate depends on, given the terms of the posterior's log density at each draw.

`result` computes and labels it. `sources` reads such a result as a list of sources of error, which
`table` and `verdict` put into a table and into words. The public function is in `ppl.sensitivity`,
since it may have to read a model.
"""
