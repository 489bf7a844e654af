"""Every pass from a `Program` to an equal one. A back end applies those that it needs."""
