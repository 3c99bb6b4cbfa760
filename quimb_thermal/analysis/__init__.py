"""Tools built on the methods: thermodynamics, comparison, spectra and estimation."""
