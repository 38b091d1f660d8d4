"""What any run tells its user: scores, sheets, charts, the dashboard and the page."""
