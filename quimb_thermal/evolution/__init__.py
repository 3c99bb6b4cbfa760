"""Taking a state through time: the keywords, the plan of steps, the cost, and the integrators.

Methods and observables get an `evolver.Evolver` from `integrators.evolver`, and ask it for a time.
"""
