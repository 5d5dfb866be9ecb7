"""The plots. Each is made of panels, which are drawn alike on the user's axes and on the page."""
