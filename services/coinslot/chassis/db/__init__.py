"""PostgreSQL: connections, migrations, typed records, paging and leases."""
