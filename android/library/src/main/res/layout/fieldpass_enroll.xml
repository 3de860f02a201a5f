<?xml version="1.0" encoding="utf-8"?>
<ScrollView xmlns:android="http://schemas.android.com/apk/res/android"
    android:layout_width="match_parent"
    android:layout_height="match_parent"
    android:fitsSystemWindows="true">

    <LinearLayout
        android:layout_width="match_parent"
        android:layout_height="wrap_content"
        android:orientation="vertical"
        android:padding="24dp">

        <TextView style="@style/Fieldpass.Text" android:text="@string/fieldpass_enroll_title" android:textSize="28sp" />

        <!-- It wraps and is never cut short: the end of a host is the part that counts. -->
        <TextView
            android:id="@+id/fieldpass_host"
            style="@style/Fieldpass.Text"
            android:fontFamily="monospace"
            android:textStyle="bold" />

        <TextView
            android:id="@+id/fieldpass_message"
            style="@style/Fieldpass.Text"
            android:accessibilityLiveRegion="polite"
            android:text="@string/fieldpass_enroll_warning" />

        <!-- A touch through another app's overlay is not consent. -->
        <Button
            android:id="@+id/fieldpass_confirm"
            style="@style/Fieldpass.Button"
            android:filterTouchesWhenObscured="true"
            android:text="@string/fieldpass_enroll" />

        <Button android:id="@+id/fieldpass_cancel" style="@style/Fieldpass.Button" android:text="@string/fieldpass_cancel" />
    </LinearLayout>
</ScrollView>
