package fieldpass

import android.content.Context
import android.net.Uri
import fieldpass.platform.describeContent
import java.io.File
import java.io.InputStream

/** Up to 100 MiB to send with a capture. The agent keeps a sealed copy, so the original can go afterwards. */
public class Attachment internal constructor(internal val source: () -> Source) {
    internal sealed interface Source {
        class OnDisk(val file: File, val name: String, val mediaType: String) : Source

        /** Its name and type come from another app, and may be anything. */
        class Streamed(val name: String?, val mediaType: String?, val open: () -> InputStream) : Source
    }

    public companion object {
        @JvmStatic
        public fun of(file: File, mediaType: String, name: String = file.name): Attachment =
            Attachment { Source.OnDisk(file, name, mediaType) }

        /** From a `content:` address, such as a picker returns. It is read during the capture. */
        @JvmStatic
        public fun of(context: Context, uri: Uri): Attachment {
            val resolver = context.applicationContext.contentResolver
            return Attachment { describeContent(resolver, uri) }
        }
    }
}
