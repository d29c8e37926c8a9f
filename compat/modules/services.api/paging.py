from compat import forward

forward(__name__)
