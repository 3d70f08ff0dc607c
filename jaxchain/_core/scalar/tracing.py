def constant_index_out_of_bounds(*args: object) -> bool:
    return False
