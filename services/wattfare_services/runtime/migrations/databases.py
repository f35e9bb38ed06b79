"""The tables of each SQLite file, as the scripts that made each version from the one before.

The first script makes version 1. Never edit a script that was released: add one after it.
"""

TOPICS = (
    """
    CREATE TABLE records (
        topic TEXT, part INTEGER, offset INTEGER, time_s REAL, key BLOB, value BLOB,
        PRIMARY KEY (topic, part, offset));
    CREATE TABLE shards (
        topic TEXT, part INTEGER, start INTEGER DEFAULT 0, end INTEGER DEFAULT 0, bookmark INTEGER,
        PRIMARY KEY (topic, part))""",
    "ALTER TABLE shards RENAME TO partitions",
    """
    ALTER TABLE records ADD checksum INTEGER;
    UPDATE records SET checksum = checksum(topic, part, offset, key, value)""",
)
WEB = (
    """
    CREATE TABLE claims (
        site TEXT, session TEXT, phone TEXT, time_s REAL, PRIMARY KEY (site, session));
    CREATE INDEX claims_by_phone ON claims (phone, time_s);
    CREATE TABLE sent_alerts (id TEXT PRIMARY KEY, time_s REAL)""",
    "CREATE TABLE phone_codes (site TEXT, phone TEXT, code TEXT, PRIMARY KEY (site, phone))",
    """
    CREATE TABLE actions (
        number INTEGER PRIMARY KEY, site TEXT, time_s REAL, who TEXT, action TEXT, about TEXT);
    CREATE INDEX actions_by_site ON actions (site)""",
    """
    ALTER TABLE actions ADD command TEXT;
    CREATE INDEX actions_by_command ON actions (command) WHERE command NOT NULL""",
    # A file that is made from nothing has no site whose printed codes lack a secret.
    """
    CREATE TABLE code_secrets (site TEXT PRIMARY KEY, secret TEXT, keeps_plain INTEGER);
    CREATE TABLE upgrades (time_s REAL);
    INSERT INTO upgrades SELECT strftime('%s') WHERE is_upgrade()""",
)
GATEWAY = (
    """
    CREATE TABLE transactions (
        station TEXT, id INTEGER, connector INTEGER, session TEXT, started_s REAL, start_wh REAL,
        tag TEXT, is_doubted INTEGER, stop_wh REAL, start_key TEXT, noted_s REAL,
        PRIMARY KEY (station, id));
    CREATE INDEX transactions_by_id ON transactions (id);
    CREATE TABLE commanded (station TEXT PRIMARY KEY)""",
    """
    ALTER TABLE transactions RENAME is_doubted TO has_wrong_clock;
    ALTER TABLE transactions RENAME noted_s TO stored_s;
    ALTER TABLE commanded RENAME TO controlled_stations""",
    # A row with no site is the first site's, which the gateway fills in once it knows that.
    """
    CREATE TABLE with_sites (
        site TEXT, station TEXT, id INTEGER, connector INTEGER, session TEXT, started_s REAL,
        start_wh REAL, tag TEXT, has_wrong_clock INTEGER, stop_wh REAL, start_key TEXT,
        stored_s REAL, PRIMARY KEY (site, station, id));
    INSERT INTO with_sites SELECT '', * FROM transactions ORDER BY rowid;
    DROP TABLE transactions;
    ALTER TABLE with_sites RENAME TO transactions;
    CREATE INDEX transactions_by_id ON transactions (id);
    CREATE TABLE with_sites (site TEXT, station TEXT, PRIMARY KEY (site, station));
    INSERT INTO with_sites SELECT '', station FROM controlled_stations;
    DROP TABLE controlled_stations;
    ALTER TABLE with_sites RENAME TO controlled_stations""",
    """
    ALTER TABLE transactions ADD reference TEXT;
    ALTER TABLE transactions ADD is_authorized INTEGER DEFAULT 1;
    ALTER TABLE transactions ADD refused_tag TEXT DEFAULT '';
    ALTER TABLE transactions ADD stopped_s REAL;
    ALTER TABLE transactions ADD is_unplugged INTEGER DEFAULT 1;
    ALTER TABLE transactions ADD card_revision INTEGER DEFAULT 1;
    ALTER TABLE transactions ADD car_phases INTEGER;
    ALTER TABLE transactions ADD car_max_periods INTEGER;
    CREATE INDEX transactions_by_reference ON transactions (reference) WHERE reference NOT NULL;
    CREATE INDEX transactions_by_connector ON transactions (site, station, connector);
    CREATE TABLE held_readings (
        site TEXT, station TEXT, connector INTEGER, stored_s REAL, body TEXT);
    CREATE TABLE held_events (site TEXT, station TEXT, reference TEXT, stored_s REAL, body TEXT)""",
    """
    ALTER TABLE transactions ADD has_session INTEGER DEFAULT 1;
    ALTER TABLE held_readings RENAME TO readings_of_version_4""",
    """
    ALTER TABLE transactions DROP stopped_s;
    CREATE TABLE commanded_connectors (
        site TEXT, station TEXT, connector INTEGER, charger TEXT,
        PRIMARY KEY (site, station, connector))""",
)
HISTORY = (
    """
    CREATE TABLE positions (topic TEXT, part INTEGER, offset INTEGER, PRIMARY KEY (topic, part));
    CREATE TABLE events (
        number INTEGER PRIMARY KEY AUTOINCREMENT, site TEXT, type TEXT, id TEXT, stamp_s INTEGER,
        stored_s REAL, session TEXT, body BLOB, UNIQUE (site, id, stamp_s));
    INSERT INTO sqlite_sequence VALUES ('events', strftime('%s') * 1000000);
    CREATE INDEX events_by_site ON events (site);
    CREATE INDEX events_by_session ON events (site, session) WHERE session NOT NULL;
    CREATE INDEX events_by_type ON events (type, site);
    CREATE TABLE receipts (
        number INTEGER PRIMARY KEY, site TEXT, session TEXT, arrival_s INTEGER, charger TEXT,
        driver TEXT, group_id TEXT, disputed_wh INTEGER, outcome TEXT, is_ascii INTEGER,
        event INTEGER);
    CREATE INDEX receipts_by_arrival ON receipts (site, arrival_s);
    CREATE INDEX receipts_by_session ON receipts (site, session);
    CREATE INDEX receipts_not_ascii ON receipts (site, arrival_s) WHERE NOT is_ascii;
    CREATE INDEX receipts_in_dispute ON receipts (site) WHERE disputed_wh > 0;
    CREATE TABLE statements (
        site TEXT, start_s INTEGER, event INTEGER, PRIMARY KEY (site, start_s));
    CREATE TABLE loads (
        site TEXT, start_s INTEGER, power_kw REAL, PRIMARY KEY (site, start_s)) WITHOUT ROWID;
    CREATE TABLE alerts (
        site TEXT, id TEXT, state TEXT, severity INTEGER, is_seen INTEGER, kind TEXT, charger TEXT,
        opened_s INTEGER, body BLOB, PRIMARY KEY (site, id))""",
    """
    ALTER TABLE events ADD of_server INTEGER DEFAULT 0;
    ALTER TABLE alerts ADD of_server INTEGER DEFAULT 0""",
)
MIGRATIONS = {"topics": TOPICS, "web": WEB, "gateway": GATEWAY, "history": HISTORY}
