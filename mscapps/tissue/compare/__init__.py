"""Compare programmes and regions between sections and conditions."""
