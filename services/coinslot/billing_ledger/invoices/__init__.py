"""Postpaid billing: items, renewal, invoices, their settlement and dunning."""
