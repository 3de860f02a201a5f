<?xml version="1.0" encoding="utf-8"?>
<manifest xmlns:android="http://schemas.android.com/apk/res/android">

    <!-- Only for a hub on the local network. -->
    <uses-permission android:name="android.permission.ACCESS_LOCAL_NETWORK" />

    <application android:label="@string/app_name" android:theme="@android:style/Theme.Material.Light.NoActionBar">
        <meta-data android:name="fieldpass.trust_phone_cas" android:value="false" />

        <activity android:name=".MainActivity" android:exported="true" android:windowSoftInputMode="adjustResize">
            <intent-filter>
                <action android:name="android.intent.action.MAIN" />
                <category android:name="android.intent.category.LAUNCHER" />
            </intent-filter>
        </activity>

        <activity android:name="fieldpass.platform.EnrollActivity" android:exported="true">
            <intent-filter>
                <action android:name="android.intent.action.VIEW" />
                <category android:name="android.intent.category.DEFAULT" />
                <category android:name="android.intent.category.BROWSABLE" />
                <data android:scheme="https" android:host="hub.example.com" android:path="/enroll" />
            </intent-filter>
        </activity>

        <provider
            android:name=".PhotoProvider"
            android:authorities="${applicationId}.photo"
            android:exported="false"
            android:grantUriPermissions="true" />
    </application>
</manifest>
