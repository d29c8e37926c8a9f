"""Automatic top-up: charging a saved card for a pack when a balance runs low.

rules       what a customer has asked for, and what they have consented to
case        one account's rule and unfinished top-up, and what happens to them. No I/O
moves       what to do next with a top-up's invoice. No I/O
store       their tables
asking      what the next two share
charging    the worker's part: look at the invoice, decide under the account's lock, act, and look again
consent     the customer's part: setting a rule, and ending it
"""
