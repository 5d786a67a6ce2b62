"""Members, what persons have had, tier grants, invitations, plan requests and flags."""

from alembic import op

revision = "0001"
down_revision = None

_STATEMENTS = (
    "CREATE SEQUENCE member_versions",
    """
    CREATE TABLE members (
        user_id uuid PRIMARY KEY,
        deleted boolean NOT NULL DEFAULT false,
        person_keys text[] NOT NULL DEFAULT '{}',
        benefits text[] NOT NULL DEFAULT '{}',
        welcome_owed boolean NOT NULL DEFAULT false,
        email text,
        canonical_email text,
        email_proved_at timestamptz,
        invite_digest text,
        version bigint NOT NULL DEFAULT nextval('member_versions'),
        declared bytea,
        tier text,
        catalog bytea,
        due_at timestamptz DEFAULT 'epoch'
    )
    """,
    "CREATE INDEX members_due ON members (due_at) WHERE due_at IS NOT NULL",
    "CREATE INDEX members_by_catalog ON members (catalog) WHERE NOT deleted",
    "CREATE INDEX members_by_email ON members (canonical_email) WHERE canonical_email IS NOT NULL",
    "CREATE TABLE claims (person_key text, benefit text, PRIMARY KEY (person_key, benefit))",
    """
    CREATE TABLE tier_grants (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        position bigint GENERATED ALWAYS AS IDENTITY,
        user_id uuid NOT NULL REFERENCES members,
        source text NOT NULL,
        tier text NOT NULL,
        reason text NOT NULL,
        standing text NOT NULL DEFAULT 'active',
        created_at timestamptz NOT NULL,
        expires_at timestamptz,
        version bigint,
        provider text NOT NULL DEFAULT '',
        product text NOT NULL DEFAULT '',
        renewed_at timestamptz,
        period_end timestamptz,
        cancel_at_period_end boolean NOT NULL DEFAULT false
    )
    """,
    "CREATE INDEX tier_grants_by_user ON tier_grants (user_id)",
    "CREATE INDEX testers ON tier_grants (position) WHERE source = 'beta'",
    """
    CREATE UNIQUE INDEX one_own_grant ON tier_grants (user_id, source, reason, tier)
    WHERE version IS NULL
    """,
    """
    CREATE TABLE invitations (
        digest text PRIMARY KEY,
        canonical_email text NOT NULL,
        expires_at timestamptz NOT NULL
    )
    """,
    "CREATE INDEX invitations_by_email ON invitations (canonical_email)",
    """
    CREATE TABLE plan_requests (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        user_id uuid NOT NULL REFERENCES members,
        tier text NOT NULL,
        message text NOT NULL,
        status text NOT NULL DEFAULT 'pending',
        note text NOT NULL DEFAULT '',
        created_at timestamptz NOT NULL,
        decided_at timestamptz
    )
    """,
    "CREATE INDEX plan_requests_by_user ON plan_requests (user_id, position)",
    "CREATE UNIQUE INDEX one_pending_request ON plan_requests (user_id) WHERE status = 'pending'",
    """
    CREATE TABLE flags (
        name text PRIMARY KEY,
        description text NOT NULL,
        enabled boolean NOT NULL,
        percentage double precision NOT NULL CHECK (percentage BETWEEN 0 AND 100),
        expires_at timestamptz
    )
    """,
    """
    CREATE TABLE flag_users (
        user_id uuid REFERENCES members,
        flag text REFERENCES flags ON DELETE CASCADE,
        position bigint GENERATED ALWAYS AS IDENTITY,
        PRIMARY KEY (user_id, flag)
    )
    """,
    "CREATE INDEX flag_users_by_flag ON flag_users (flag, position)",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
