<?xml version="1.0" encoding="utf-8"?>
<resources>
    <string name="fieldpass_enroll_title">Enrol this phone?</string>
    <string name="fieldpass_enroll_warning">Work done on this phone will be sent to this hub. Go on only if your Plant Head has just given you this link.</string>
    <string name="fieldpass_enroll">Enrol</string>
    <string name="fieldpass_enrolling">Enrolling…</string>
    <string name="fieldpass_cancel">Cancel</string>
    <string name="fieldpass_bad_link">This is not a whole enrolment link. Scan the code again, or ask your Plant Head for a new one.</string>
    <string name="fieldpass_no_browser">This phone has no browser to sign in with. Ask IT to turn one on.</string>
</resources>
