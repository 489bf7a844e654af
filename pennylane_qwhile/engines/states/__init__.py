"""What the walker walks on: dense state vectors.

Before a run, `placement` gives each qubit a bit of the amplitudes' index, `fusion` multiplies
neighbouring gates together, `segments` groups the products for the cache, and `operators` writes
them in the form of `layout`. During a run the walker calls only the functions of `dense`, which
call the `kernels`. Another kind of state is another module with those functions.
"""
