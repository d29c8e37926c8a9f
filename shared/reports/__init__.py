"""Money by day, in cents before tax: what was sold, refunded and earned, and what is still owed as credits."""
