-- Apps whose back-channel logout address was registered before the hub refused private addresses. A row goes when
-- its app's address changes.
CREATE TABLE unguarded_apps (
    app_id TEXT PRIMARY KEY REFERENCES apps
);
INSERT INTO unguarded_apps (app_id) SELECT id FROM apps WHERE rules LIKE '%"backchannel_logout_uri":"%';
