"""Benchmarks of the Shufflecast SDK, and the namespace lab that they and the tests run in."""
