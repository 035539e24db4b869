"""The OpenFlow 1.3 driver, which programs a Shufflecast fabric.

os-ken encodes and decodes the messages. Its application runtime is not used: that is one global
instance a process and cannot be stopped, while a controller must let go of its switches whenever
it stops being the primary.
"""
