"""The API's routes, with a module for each subject. A route parses, calls one function and shapes the answer."""
