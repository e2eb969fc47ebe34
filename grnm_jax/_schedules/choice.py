def gains_from_batching(objective):
    return False
