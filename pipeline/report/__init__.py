"""The HTML report. Python works out every figure, and the page only draws them."""
