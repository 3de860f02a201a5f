<?xml version="1.0" encoding="utf-8"?>
<manifest xmlns:android="http://schemas.android.com/apk/res/android">

    <uses-permission android:name="android.permission.INTERNET" />
    <uses-permission android:name="android.permission.ACCESS_NETWORK_STATE" />
    <!-- For jobs that outlive a restart. -->
    <uses-permission android:name="android.permission.RECEIVE_BOOT_COMPLETED" />
    <!--
        ACCESS_LOCAL_NETWORK is for the app to declare. An app that targets Android 16 or earlier has it without
        asking, and would lose it if it were declared here.
    -->

    <application>
        <meta-data android:name="fieldpass.redirect_scheme" android:value="${fieldpassScheme}" />

        <provider
            android:name="fieldpass.platform.StartUp"
            android:authorities="${applicationId}.fieldpass"
            android:exported="false" />

        <service
            android:name="fieldpass.platform.SyncService"
            android:exported="false"
            android:permission="android.permission.BIND_JOB_SERVICE" />

        <activity
            android:name="fieldpass.platform.SignInActivity"
            android:configChanges="orientation|screenSize|smallestScreenSize|screenLayout|keyboardHidden"
            android:exported="false"
            android:launchMode="singleTop"
            android:theme="@android:style/Theme.Translucent.NoTitleBar" />

        <activity
            android:name="fieldpass.platform.LocalNetworkActivity"
            android:configChanges="orientation|screenSize|smallestScreenSize|screenLayout|keyboardHidden"
            android:exported="false"
            android:theme="@android:style/Theme.Translucent.NoTitleBar" />

        <activity
            android:name="fieldpass.platform.RedirectActivity"
            android:exported="true"
            android:theme="@android:style/Theme.Translucent.NoTitleBar">
            <intent-filter>
                <action android:name="android.intent.action.VIEW" />
                <category android:name="android.intent.category.DEFAULT" />
                <category android:name="android.intent.category.BROWSABLE" />
                <data android:scheme="${fieldpassScheme}" />
            </intent-filter>
        </activity>

        <!-- It does not say `exported`, so that an app can, along with a filter for its own hub. -->
        <activity
            android:name="fieldpass.platform.EnrollActivity"
            android:excludeFromRecents="true"
            android:taskAffinity=""
            android:theme="@android:style/Theme.Material.Light.NoActionBar" />
    </application>
</manifest>
