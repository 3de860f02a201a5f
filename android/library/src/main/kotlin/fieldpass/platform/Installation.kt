package fieldpass.platform

import android.content.Context
import android.content.pm.PackageManager
import fieldpass.Fieldpass
import fieldpass.Host
import fieldpass.PhoneNetwork
import fieldpass.keys.DeviceKeys
import fieldpass.readRoots
import java.io.File
import java.net.ProxySelector
import java.security.KeyStore

/** The process's one [Fieldpass]. Its settings are in the manifest, since a job starts with no activity. */
internal object Installation {
    private const val SCHEME = "fieldpass.redirect_scheme"
    private const val ROOTS = "fieldpass.extra_roots"
    private const val TRUST_PHONE_CAS = "fieldpass.trust_phone_cas"

    private var instance: Fieldpass? = null

    @Synchronized
    fun of(context: Context): Fieldpass = instance ?: Fieldpass(host(context.applicationContext)).also { instance = it }

    private fun host(app: Context): Host {
        val installed = app.packageManager.getPackageInfo(app.packageName, PackageManager.GET_META_DATA)
        val settings = installed.applicationInfo?.metaData
        val scheme = checkNotNull(settings?.getString(SCHEME)) { "The merged manifest has no $SCHEME" }
        val roots = settings.getInt(ROOTS)
        return Host(
            folder = File(app.noBackupFilesDir, "fieldpass"),
            appVersion = "${app.packageName}/${installed.versionName ?: installed.longVersionCode}",
            redirect = "$scheme:/callback",
            keys = DeviceKeys(AndroidKeystore(app)),
            clock = PhoneClock(app.contentResolver),
            scheduler = Jobs(app),
            network = PhoneNetwork(
                proxies = ProxySelector::getDefault,
                ownCas = { if (settings.getBoolean(TRUST_PHONE_CAS)) phoneCas() else null },
                mayUseLocalNetwork = { app.mayUseLocalNetwork },
            ),
            extraRoots = { if (roots == 0) emptyList() else app.resources.openRawResource(roots).use(::readRoots) },
        )
    }

    /** The system's CAs, and those that the person or a device manager has installed. */
    private fun phoneCas() = KeyStore.getInstance("AndroidCAStore").apply { load(null) }
}
