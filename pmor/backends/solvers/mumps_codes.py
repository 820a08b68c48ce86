"""Numbers from MUMPS' manual that both the real and the complex solver need."""

ORDERINGS = {"amd": 0, "given": 1, "amf": 2, "scotch": 3, "pord": 4, "metis": 5, "qamd": 6}
SINGULAR = {-6, -10}
WORKSPACE_TOO_SMALL = {-8, -9, -11, -14, -15, -17, -20}
WORKSPACE_RETRIES = 6
# MUMPS itself takes no more at a time, so a wider block would only fill the group's first rank.
COLUMNS_AT_ONCE = 32
