"""The evidence of one candidate model: its loss, slopes and curvature in closed form, and Newton steps on them."""
