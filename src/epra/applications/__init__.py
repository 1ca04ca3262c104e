"""Users' questions, put as a cone and answered in their own names."""
