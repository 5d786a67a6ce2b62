"""Which tier a user holds, and the allowances that follow from it."""
