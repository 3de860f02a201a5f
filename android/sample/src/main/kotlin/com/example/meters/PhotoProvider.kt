package com.example.meters

import android.content.ClipData
import android.content.ContentProvider
import android.content.ContentValues
import android.content.Context
import android.content.Intent
import android.database.MatrixCursor
import android.net.Uri
import android.os.ParcelFileDescriptor
import android.provider.MediaStore
import android.provider.OpenableColumns
import java.io.File

/** Lets the camera app write one private file. An app with AndroidX would use `FileProvider`. */
class PhotoProvider : ContentProvider() {
    private val photo get() = file(checkNotNull(context))

    override fun openFile(uri: Uri, mode: String): ParcelFileDescriptor =
        ParcelFileDescriptor.open(photo, ParcelFileDescriptor.parseMode(mode))

    override fun query(uri: Uri, wanted: Array<String>?, filter: String?, values: Array<String>?, order: String?) =
        MatrixCursor(arrayOf(OpenableColumns.DISPLAY_NAME, OpenableColumns.SIZE)).apply {
            addRow(listOf(photo.name, photo.length()))
        }

    override fun getType(uri: Uri) = TYPE

    override fun onCreate() = true

    override fun delete(uri: Uri, filter: String?, values: Array<String>?) = 0

    override fun insert(uri: Uri, row: ContentValues?) = null

    override fun update(uri: Uri, row: ContentValues?, filter: String?, values: Array<String>?) = 0

    companion object {
        const val TYPE = "image/jpeg"

        fun file(context: Context) = File(context.noBackupFilesDir, "meter.jpg")

        fun cameraIntent(context: Context) = Intent(MediaStore.ACTION_IMAGE_CAPTURE).apply {
            val uri = Uri.parse("content://${context.packageName}.photo/meter.jpg")
            putExtra(MediaStore.EXTRA_OUTPUT, uri)
            clipData = ClipData.newRawUri(null, uri)
            addFlags(Intent.FLAG_GRANT_WRITE_URI_PERMISSION or Intent.FLAG_GRANT_READ_URI_PERMISSION)
        }
    }
}
