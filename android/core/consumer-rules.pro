# JNA's native code finds its own classes, fields and methods by name.
-keep class com.sun.jna.** { *; }

# JNA binds the generated native methods by name, and reads structures and callbacks by reflection.
-keep class fieldpass.core.** implements com.sun.jna.Callback { *; }
-keep class fieldpass.core.** extends com.sun.jna.Structure { *; }
-keep class fieldpass.core.** extends com.sun.jna.ptr.ByReference { *; }
-keep class fieldpass.core.** implements com.sun.jna.NativeMapped { *; }
-keepclasseswithmembers,includedescriptorclasses class fieldpass.core.** { native <methods>; }

# JNA holds callbacks weakly, so the fields that keep them alive must stay though nothing reads them.
-keep class fieldpass.core.uniffi** { *; }

# A structure's field order is in an annotation.
-keepattributes RuntimeVisibleAnnotations

# Desktop classes that JNA names and never reaches here, and one that is used only where it exists.
-dontwarn java.awt.**
-dontwarn java.lang.ref.Cleaner**
