-- A role and a schema for each service, so that none can read another's tables. Run it once, as
-- the database's owner. It prints the lines for the chart's database Secret:
--
--   psql "$OWNER_URL" -qAt -v server='db.example.com:5432/coinslot?sslmode=require' -f roles.sql
--
-- With COINSLOT_SCHEMA_PREFIX, give the same text here too: -v prefix=coinslot_

\set ON_ERROR_STOP on
\if :{?prefix}
\else
  \set prefix ''
\endif
BEGIN;

CREATE TEMPORARY TABLE services ON COMMIT DROP AS
SELECT name, 'coinslot_' || name AS role,
       replace(gen_random_uuid()::text || gen_random_uuid(), '-', '') AS password
FROM unnest(ARRAY[
    'auth', 'billing_ledger', 'entitlement', 'media_worker', 'notifier', 'session_proxy'
]) AS name;

SELECT format('CREATE ROLE %I LOGIN PASSWORD %L', role, password),
       -- Without this, an owner who is no superuser could neither give it a schema nor back it up.
       format('GRANT %I TO CURRENT_USER', role),
       format('CREATE SCHEMA %I AUTHORIZATION %I', lower(trim(:'prefix')) || name, role)
FROM services \gexec

SELECT format('COINSLOT_DATABASE_URL_%s=postgres://%s:%s@%s', upper(name), role, password, :'server')
FROM services;

COMMIT;
