<?xml version="1.0" encoding="utf-8"?>
<resources>
    <string name="app_name">Meters</string>
    <string name="starting">Starting…</string>
    <string name="link_hint">Enrolment link</string>
    <string name="enroll">Enrol</string>
    <string name="sign_in">Sign in</string>
    <string name="signing_in">Signing in…</string>
    <string name="sign_in_other">Sign in someone else</string>
    <string name="sign_out">Sign out</string>
    <string name="pin_hint">PIN</string>
    <string name="set_pin">Set PIN</string>
    <string name="pin_set">Your PIN is set.</string>
    <string name="unlock">Unlock</string>
    <string name="lock">Lock</string>
    <string name="switch_to">Switch to %1$s</string>
    <string name="try_again">Try again</string>
    <string name="meter_hint">Meter</string>
    <string name="pressure_hint">Pressure in kPa</string>
    <string name="incomplete">Give the meter and a pressure.</string>
    <string name="take_photo">Take a photo</string>
    <string name="retake_photo">Photo taken. Take another</string>
    <string name="no_camera">This phone has no camera app.</string>
    <string name="save">Save reading</string>
    <string name="saved">Reading %1$s is saved.</string>
    <string name="send_now">Send now</string>
    <string name="uploading">Sending a photo: %1$d%%</string>
    <string name="backlog">Waiting to send: %1$s. Held for review: %2$s.</string>
    <string name="offline_left">Hours left without signal: %1$s</string>
    <string name="entry">%1$s: %2$s</string>
    <string name="queued">waiting</string>
    <string name="photo_waiting">photo waiting</string>
    <string name="delivered">delivered</string>
    <string name="held">held for review</string>
    <string name="discarded">discarded</string>
    <string name="stranded">from another hub</string>
    <string name="unreadable">damaged</string>
</resources>
