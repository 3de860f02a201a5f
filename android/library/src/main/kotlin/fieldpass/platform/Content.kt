package fieldpass.platform

import android.content.ContentResolver
import android.net.Uri
import android.provider.OpenableColumns
import fieldpass.Attachment.Source
import java.io.FileNotFoundException

/** Asks a content provider for a file's name and type, and how to open it. */
internal fun describeContent(resolver: ContentResolver, uri: Uri): Source {
    // A picker that answered with `file:` could have the app upload its own private files.
    require(uri.scheme == ContentResolver.SCHEME_CONTENT) { "its address does not start with content:" }
    // Not every provider answers queries, and the name is not worth a capture.
    val name = runCatching {
        resolver.query(uri, arrayOf(OpenableColumns.DISPLAY_NAME), null, null, null)?.use { row ->
            if (row.moveToFirst()) row.getString(row.getColumnIndexOrThrow(OpenableColumns.DISPLAY_NAME)) else null
        }
    }.getOrNull()
    return Source.Streamed(name ?: uri.lastPathSegment, resolver.getType(uri)) {
        resolver.openInputStream(uri) ?: throw FileNotFoundException("its provider has stopped")
    }
}
