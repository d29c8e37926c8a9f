"""What lets creditd finish or redo its work after a failure: of Stripe, or of Postgres's memory."""
