"""One database, wiped between tests, whose connections stay open.

Connecting, and compiling each statement again, would be most of what a test costs.
"""

from contextlib import AsyncExitStack

import asyncpg

from coinslot.chassis.db.database import Database

_PREPARE = """
    CREATE TABLE public.seeds AS
    SELECT format('%I.%I', schemaname, tablename)::regclass AS name, NULL::json AS rows
    FROM pg_tables WHERE schemaname NOT IN ('public', 'pg_catalog', 'information_schema');

    DO $$ DECLARE t regclass; BEGIN
        FOR t IN SELECT name FROM public.seeds LOOP
            EXECUTE format(
                'UPDATE public.seeds SET rows = (SELECT json_agg(x) FROM %s x) WHERE name = $1', t
            ) USING t;
        END LOOP;
    END $$;

    CREATE FUNCTION public.wipe() RETURNS void LANGUAGE plpgsql AS $$
    DECLARE seed record; used boolean; guards text[]; guard text;
    BEGIN
        FOR seed IN SELECT * FROM public.seeds LOOP
            EXECUTE format('SELECT EXISTS (SELECT FROM %s)', seed.name) INTO used;
            CONTINUE WHEN NOT used AND seed.rows IS NULL;
            guards := ARRAY(
                SELECT tgname FROM pg_trigger WHERE tgrelid = seed.name AND tgenabled = 'A'
            );
            FOREACH guard IN ARRAY guards LOOP
                EXECUTE format('ALTER TABLE %s DISABLE TRIGGER %I', seed.name, guard);
            END LOOP;
            EXECUTE format('DELETE FROM %s', seed.name);
            FOREACH guard IN ARRAY guards LOOP
                EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', seed.name, guard);
            END LOOP;
            IF seed.rows IS NOT NULL THEN
                EXECUTE format(
                    'INSERT INTO %1$s SELECT * FROM json_populate_recordset(NULL::%1$s, $1)',
                    seed.name
                ) USING seed.rows;
            END IF;
        END LOOP;
        PERFORM setval(seqrelid, seqstart, false) FROM pg_sequence;
    END $$;

    CREATE TABLE public.altered ();
    CREATE FUNCTION public.note_alteration() RETURNS event_trigger LANGUAGE plpgsql AS $$
    BEGIN INSERT INTO public.altered DEFAULT VALUES; END $$;
    CREATE EVENT TRIGGER alterations ON ddl_command_end EXECUTE FUNCTION public.note_alteration();

    -- For this connection alone: no foreign key, and no ordinary trigger.
    SET session_replication_role = replica;
"""
_SPOILT = """
    SELECT EXISTS (SELECT FROM public.altered) OR EXISTS (
        SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid()
          AND backend_type = 'client backend' AND state <> 'idle'
    )
"""


class RecycledDatabase:
    def __init__(self, new_database):
        self._new_database = new_database
        self._resources = None

    async def clean(self):
        """Its URL. It is replaced if the last test altered a table, or left a statement running."""
        if self._resources and (self._owner.is_closed() or await self._owner.fetchval(_SPOILT)):
            await self.aclose()
        if self._resources:
            await self._owner.execute("SELECT public.wipe()")
            return self._url
        self._resources, self._pools = AsyncExitStack(), {}
        self._url = await self._resources.enter_async_context(self._new_database())
        self._owner = await asyncpg.connect(self._url)
        self._resources.callback(self._owner.terminate)
        await self._owner.execute(_PREPARE)
        return self._url

    async def pools(self, url, service, borrower):
        """Open pools that are this borrower's own, if `url` is this database."""
        if not self._resources or url != self._url:
            return None
        if (service, borrower) not in self._pools:
            opened = await self._resources.enter_async_context(Database(url, service))
            self._pools[service, borrower] = opened
        return self._pools[service, borrower]

    async def aclose(self):
        resources, self._resources = self._resources, None
        if resources:
            await resources.aclose()
