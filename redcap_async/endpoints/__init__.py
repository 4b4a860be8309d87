"""One module for each area of the API. Each adds its methods to AsyncRedcap. Private.

A method checks its arguments, and then makes one call on the transport's `Api`, or hands over to
`imports`, `exports` or `mirror`. Its docstring is the published reference.
"""
