"""Code that depends on something outside our control, gathered so that an upgrade has one folder to check.

`private_api` holds every use of a private name of torch or GPyTorch. `refusals` and `stack_guards` stop stock routines
that would mistreat complex outputs. `old_pickles` and `old_estimators` open what earlier releases saved.
"""
